"""Every private Keras name that the package touches. Callers write `internals.name`.

`tests/model/test_internals.py` fails when a Keras release changes one of them.
"""

from keras_l0.model.internals.compiled import (
    builtin_loss_name,
    compile_arguments,
    empty_metric,
    has_seen_an_epoch,
    loss_settings,
    metric_direction,
    output_losses,
    remake_step,
    view,
    with_label_share,
)
from keras_l0.model.internals.feeding import untuned, untuned_feeding
from keras_l0.model.internals.gradients import only_needed_gradients
from keras_l0.model.internals.graphs import (
    calls_behind,
    connect,
    count_calls,
    graphs_override_training,
    has_graph,
    input_layer,
    input_structure,
    inputs_of_call,
    is_graph,
    maker,
    run_graph,
    set_graph,
)
from keras_l0.model.internals.layers import (
    is_keras_2,
    is_keras_2_class,
    lambda_arguments,
    own_weights,
    recurrent_states,
    scoped_objects,
    set_own_trainable,
    set_policy,
    sublayers,
    takes,
    walk,
    write_h5,
)
from keras_l0.model.internals.optimizers import (
    applying_optimizer,
    copy_decay_exclusions,
    given_rate,
    has_rate_schedule,
    leaf_optimizers,
    moving_average,
    optimizer_config,
    optimizer_map,
)
from keras_l0.model.internals.state import (
    Saveable,
    is_tf_variable,
    is_tracker,
    lasting_state,
    track_alike,
    tracker_like,
    unwrapped,
    variable_like,
    wrapped,
)
from keras_l0.model.internals.tensors import (
    add_tf_dispatcher,
    keras_mask,
    logits_behind,
    set_keras_mask,
    stateless_scope,
)
