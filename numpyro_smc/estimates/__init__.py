"""Point estimates from particle clouds."""
