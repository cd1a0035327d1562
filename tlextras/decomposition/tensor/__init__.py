"""CP and Tucker models of one array."""
