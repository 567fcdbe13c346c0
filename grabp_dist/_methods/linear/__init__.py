"""The normal equations of the interior-point method: dense, sparse and matrix-free."""
