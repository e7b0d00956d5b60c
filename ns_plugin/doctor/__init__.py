"""`cdlora doctor`: checks of a set-up that need no running service and change nothing."""
