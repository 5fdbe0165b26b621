"""Uploads from an HTML form: `parts` takes the body apart, and `policy` says whether it may be stored."""
