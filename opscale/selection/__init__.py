"""Why a loss is in the database."""

__all__: list[str] = []
