"""Sources and sinks: what the bytes of a session mean."""
