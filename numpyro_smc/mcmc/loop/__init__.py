"""How a kernel's iterations are run: their compiled loop, and when a chain is looked at on its way."""
