"""The forecast of the target's annual loss from a hierarchical fit and its own record."""
