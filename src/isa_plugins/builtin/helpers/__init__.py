"""What several kinds of default plugins share."""
