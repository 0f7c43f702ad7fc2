"""Each of a study's results about the regional model, at the estimates and in any draw."""
