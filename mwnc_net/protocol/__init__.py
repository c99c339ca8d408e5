"""The MWNC-AF protocol, free of I/O and clocks: datagrams and `now` in, datagrams and a deadline out."""
