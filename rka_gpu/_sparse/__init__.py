"""Direct methods for sparse symmetric matrices. They run on the host, whatever the back end."""
