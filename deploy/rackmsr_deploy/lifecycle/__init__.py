"""A cluster's life, whichever driver runs it: saving its folder, starting it, and reaching it."""
