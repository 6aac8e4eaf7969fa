"""Makes building change, and its look-alikes, out of real imagery. Needs no torch.

Images are uint8 S x S x 3. A `mask` is uint8 S x S, 0 or 1, and a `cover` is a soft one, from 0 to 255.
"""
