"""Interfaces, sockets and the loss injector."""
