"""The service's side of the control protocol, for devices that run the node SDK. It does no I/O."""
