"""The hierarchical model of severity and frequency."""
