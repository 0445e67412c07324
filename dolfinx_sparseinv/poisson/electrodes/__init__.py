"""From named facets to terminals, their values, and the bodies that none reaches."""
