"""From formula text to frozen specifications that replay on any rows."""
