"""What each key holds, and where the record that says so is kept."""
