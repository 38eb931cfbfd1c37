"""One block, from its key to arrays. It needs no cluster and no folder."""
