"""The engines, which run the stages: `local` in one process, and `kafka` on a group of workers."""
