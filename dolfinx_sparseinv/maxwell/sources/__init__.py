"""What drives the fields."""
