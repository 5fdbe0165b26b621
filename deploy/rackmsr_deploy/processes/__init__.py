"""What every way to run shares: starting a role, finding it again, and breaking it on purpose."""
