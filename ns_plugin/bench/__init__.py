"""`cdlora bench`: the CPU and memory that the service needs, beside a bare reference loop."""
