"""What runs mwnc as a service: the job queue, its control socket, telemetry and the ZeroMQ bridge."""
