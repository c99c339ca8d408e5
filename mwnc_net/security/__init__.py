"""Keys, sealing and signatures."""
