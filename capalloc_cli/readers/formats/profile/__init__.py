"""Load profiles, and their reduction to a few levels."""

from capalloc_cli.readers.formats.profile.reduction import ReducedProfile, reduce_profile
from capalloc_cli.readers.formats.profile.table import ROWS_PER_HOUR, read_profile, row_hours

__all__ = ["ROWS_PER_HOUR", "ReducedProfile", "read_profile", "reduce_profile", "row_hours"]
