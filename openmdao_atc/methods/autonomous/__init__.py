"""Elements that optimize themselves, coordinated by SQP steps on the links alone."""
