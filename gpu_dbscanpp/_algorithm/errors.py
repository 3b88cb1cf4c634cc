"""An error about one row of the input."""

from typing import SupportsInt


class RowError(ValueError):
    """`template` has "{row}" where the row's number goes."""

    def __init__(self, template: str, row: SupportsInt) -> None:
        super().__init__(template.replace("{row}", str(row), 1))
        self.template, self.row = template, int(row)

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        return RowError, (self.template, self.row)

    def after(self, rows: int) -> "RowError":
        """The same, for a block that has so many rows before it."""
        return RowError(self.template, rows + self.row)
