"""COMTRADE (IEEE C37.111) records of 1991, 1999 and 2013, as recorders really write them."""

from gridsentry.formats.recordings.comtrade.channels import Channel, StatusChannel
from gridsentry.formats.recordings.comtrade.files import is_comtrade
from gridsentry.formats.recordings.comtrade.record import Comtrade, read_comtrade

__all__ = ["Channel", "Comtrade", "StatusChannel", "is_comtrade", "read_comtrade"]
