"""The papers' experiments, each printed beside its published figures: `python -m examples.papers`."""
