"""Halo finding by domain decomposition: on several ranks, or from disk within a memory budget.

There are two routes, and both give the catalog that one process gives in memory.

- Slabs serve plain friends-of-friends, without properties or attached particles. Only labels cross
  between slabs, so a group need not fit in one. `slabs_on_ranks` has the outline.
- Regions of whole groups serve all else. The ordinary finder runs on each group, so the largest
  must fit in memory with its surroundings. `whole_groups` has the outline.

`find` chooses the route for the command, from the finder's `Needs`. `torchfof.distributed` always
uses slabs.
"""
