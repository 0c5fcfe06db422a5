"""Run chains without ``pm.sample``, on workers, for one data set or many."""
