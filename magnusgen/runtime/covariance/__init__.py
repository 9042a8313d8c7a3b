"""The exact mean and covariance of a linear SDE, which obey linear ODEs."""
