"""Elements that optimize themselves, coordinated by Newton steps on the links alone."""
