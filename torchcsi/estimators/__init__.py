"""From measurements to channel estimates."""
