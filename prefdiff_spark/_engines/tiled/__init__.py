"""The same sums on packed rows, in compiled kernels, cut to the top L inside each task.

On the driver:  engine wires the stages; plan chooses the order and the tiles.
Between tasks:  parcels carries packed objects as DataFrame rows; spool keeps them on local disk.
In a task:      packing makes shards of links; positions renumbers items; matrix gives rows of
                scores or columns of weights; scoring fills each tile's lists; views makes tables.
"""
