"""The console in the browser: a view of the control API, rendered on the server."""
