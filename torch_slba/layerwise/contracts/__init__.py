"""What the parts of a step hand to each other. They import this, and never one another."""
