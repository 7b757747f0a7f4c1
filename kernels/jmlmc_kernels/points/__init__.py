"""Low-discrepancy points as functions of their number, in integer arithmetic.

A coordinate x in [0, 1) is the uint32 word ⌊2³² x⌋. A randomisation takes two random words per
dimension, and leaves every single point exactly uniform on the words.
"""
