"""The former name of `migration.migrate`."""

from cradio.policies.migration import migrate as hand_over

__all__ = ["hand_over"]
