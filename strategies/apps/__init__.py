"""What only users' own Flower apps need. A run of built-in tasks imports none of it.

A Flower strategy expects to read each device's reply, but the air delivers only one weighted sum. So the
arrays of the replies are kept back, and the strategy gets placeholders that can be scaled and added, but not
read. When it first needs the numbers of its sum, its weights are known, and the uploads go through the
channel with exactly those weights. The strategy then goes on with the sum as it was received.

There are three ways in:

    flower-ota run APP          flower_ota/hosting/ runs the whole app as one group of a job.
    over_the_air(strategy)      wrapper.py gives any strategy a channel, inside the user's own server.
    OtAStrategy, ota_mod        fedavg.py and mod.py take the place of FedAvg itself, with no placeholders.

Read the files in this order:

    replies.py                  One exchange's training replies, from their arrival to their uploads.
    summand.py, sealed.py       The placeholder for an array, and for its bytes in a Flower record.
    plan.py                     Which arrays go over the air, and whether each is a model or a change.
    rules.py, evidence.py       What the user says about that, and what the numbers show.
    infinities.py               Constant entries that are not finite, as in an attention mask.
    contents.py                 Reading a message in either of Flower's APIs.
    refusals.py, unused.py      Strategies that the air cannot carry, and those that Flower never calls.

Three files depend on the insides of other libraries:

    flower_internals.py         Flower's private names.
    patches.py                  Our patches of Flower. Importing installs none; `patch_flower` does.
    disguise.py                 What makes a placeholder acceptable to Flower's type checks and to NumPy.
"""
