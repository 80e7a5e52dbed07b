"""The `torch-slba` command, which tunes a text classifier. Its modules are not public."""
