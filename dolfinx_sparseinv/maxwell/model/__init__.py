"""The protocol of boundaries, media and sources, and the model that they make together."""
