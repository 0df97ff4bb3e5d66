"""`auto`, the default of `minimize`: a portfolio of search stages, and a policy that says which one runs when.

policy      the rules that choose the next stage
stages/     one file or folder for each stage; `base` has their common interface
kernel      runs the compiled stages, one after another
scheduler   drives the compiled stages from Python, and adds the stages that are written in Python
archive     the evaluated points; `cache` is the part of it that compiled code can use

docs/auto.md describes the algorithm, and measures what each of its ideas contributes.
"""
