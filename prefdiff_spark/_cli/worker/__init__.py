"""A folder that goes on local workers' path."""
