from cradio.slot.reindexing import Reindexing as Moves

__all__ = ["Moves"]
