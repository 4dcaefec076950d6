"""dfo-sqp and its peers on noisy CUTEst problems."""
