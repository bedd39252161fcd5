"""Location-scale pooling (Giacometti and others)."""
