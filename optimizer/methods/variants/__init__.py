"""Users' variants of `elitist-cmawm` and `cmawm`: subclasses that replace some of the method's update *rules*.

interface                  the classes that users subclass
one_plus_one, population   each method's compiled steps, which call the rules
controls                   what both share: the clock, random numbers, stops and restarts
family                     which names of a base class stand for which state
inspection, rules          reading a user's class, and compiling its rules
method                     joins all that into an optimizer
"""
