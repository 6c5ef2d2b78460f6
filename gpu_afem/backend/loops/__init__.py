"""From a plain Python loop to machine code, through LLVM.

`translation.py` walks the syntax tree, `arithmetic.py` and `arrays.py` say what each operation
means, `listing.py` collects LLVM's text, and `machine.py` compiles that. Numba gives the same
results, and the tests compare the two. But it takes about eight times as long to compile these
loops, and longer to start.
"""
