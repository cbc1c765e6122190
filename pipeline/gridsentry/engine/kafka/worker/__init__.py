"""The worker: it joins the group, feeds the stages that it is given, and saves them."""
