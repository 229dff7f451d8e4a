from cradio.control.clock import DEFAULT_SLOT_SECONDS

__all__ = ["DEFAULT_SLOT_SECONDS"]
