"""One module a command, whose ``run`` reads, computes and writes; and the steps they share."""
