"""The guide, of docs/guided.md: give a residual stream's writers the error at its top."""
