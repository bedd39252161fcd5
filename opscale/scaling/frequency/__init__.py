"""Count regression for the number of losses."""
