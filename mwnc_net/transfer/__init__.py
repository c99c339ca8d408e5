"""The asyncio API: joins content, protocol and sockets."""
