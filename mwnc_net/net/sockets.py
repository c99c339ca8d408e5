"""The sockets of a transfer."""

from .addresses import Address
from .inlet import OnDatagrams
from .receiving import ReceiverSockets
from .sending import SenderSockets

__all__ = ["Address", "OnDatagrams", "ReceiverSockets", "SenderSockets"]
