"""`--data` in the forms that people keep it in."""

import io
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_close, run_tflite
from keras import layers
from PIL import Image

from keras_l0.cli import arguments, data
from keras_l0.cli.data import cells
from keras_l0.cli.data.decoding import Decoder

X = np.array([[1.5, 20, 1], [-0.25, 3, 0], [1e-3, 4000, 1], [2, 5, 0]], "float32")
LABELS = np.array([2, 0, 1, 0])
SPARSE, DENSE = "sparse_categorical_crossentropy", "categorical_crossentropy"
TABLE = (
    "size,kind,count,ripe\n1.5,pêche,20,True\n-0.25,fig,3,False\n1e-3,kiwi,4000,TRUE\n2,fig,5,0\n"
)


def classifier(shape=(3,), width=3, loss=SPARSE):
    model = keras.Sequential([keras.Input(shape), layers.Flatten(), layers.Dense(width, "sigmoid")])
    model.compile("adam", loss, metrics=["accuracy"])
    return model


def options(*words):
    return arguments.parse(["curve", "model.keras", "--ratios", "1", "--data", *words])


def load(model, *words):
    return data.load(options(*words), model).for_loss(model)


def assert_holds(split, x, y):
    found = split.first(100)
    np.testing.assert_allclose(found[0], x, rtol=1e-6)
    np.testing.assert_array_equal(found[1], y)


@pytest.mark.parametrize("keys", ["X Y", "X_train y_Train", "trainX trainY", "train_x train_y"])
def test_keys_in_any_case_beside_others(keys):
    others = {"names": np.array([{}]), "X_valid": X[:2], "Y_valid": LABELS[:2], "x_test": X}
    np.savez("d.npz", **dict(zip(keys.split(), (X, LABELS), strict=True)), **others)
    sets = load(classifier(), "d.npz", "--scale", "1/2", "--offset", "-1")
    assert_holds(sets.train, X / 2 - 1, LABELS)
    assert len(sets.validation) == 2 and sets.test is None


def test_inputs_alone_come_from_any_source():
    np.savez("one.npz", X)
    np.savez("test.npz", x_test=X, y_test=np.array([{}]))
    np.save("x.npy", X)
    np.savetxt("x.csv", X, delimiter=",")
    Path("t.csv").write_text(TABLE, "utf-8")
    for words in (["one.npz"], ["test.npz"], ["x.npy"], ["x.csv"], ["t.csv", "--label", "kind"]):
        np.testing.assert_array_equal(data.samples(options(*words), classifier()), X)


@pytest.mark.parametrize(
    ("loss", "width", "given", "wanted"),
    [
        (SPARSE, 3, np.eye(3)[LABELS], LABELS),
        (SPARSE, 3, LABELS[:, None], LABELS),
        (DENSE, 4, LABELS, np.eye(4)[LABELS]),
        ([DENSE], 3, LABELS[:, None] * 1.0, np.eye(3)[LABELS]),
        ("binary_crossentropy", 1, np.eye(2)[LABELS % 2], LABELS[:, None] % 2),
        ("binary_crossentropy", 2, LABELS == 1, np.eye(2)[LABELS % 2]),
        ("mse", 1, LABELS, LABELS[:, None]),
    ],
)
def test_labels_take_the_form_that_the_loss_wants(loss, width, given, wanted):
    np.savez("d.npz", x=X, y=given)
    assert_holds(load(classifier(width=width, loss=loss), "d.npz").train, X, wanted)


@pytest.mark.parametrize(
    ("loss", "width", "given", "cause"),
    [
        (SPARSE, 3, np.full((4, 3), 1 / 3), "not one-hot"),
        (SPARSE, 3, LABELS / 2, "fractions"),
        (DENSE, 3, LABELS + 1, "from 1 to 3"),
        ("binary_crossentropy", 1, LABELS, "takes 0 to 1"),
        ("mse", 3, LABELS, "each target has shape"),
    ],
)
def test_labels_that_would_need_a_guess(loss, width, given, cause):
    np.savez("d.npz", x=X, y=given)
    with pytest.raises(ValueError, match=cause):
        load(classifier(width=width, loss=loss), "d.npz")


def test_a_file_that_declares_more_than_fits_is_not_read():
    header = io.BytesIO()
    declared = {"descr": "<f4", "fortran_order": False, "shape": (10**13, 3)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile("d.npz", "w") as archive:
        for name in ("x.npy", "y.npy"):
            archive.writestr(name, header.getvalue())
    with pytest.raises(ValueError, match=r"declares 240,000\.0 GB"):
        load(classifier(), "d.npz")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        (TABLE.replace(",", "\t"), "utf-16"),
        ("sep=;\n" + TABLE.replace(",", ";").replace(".", ","), "cp1252"),
        ("Harvest,,,\n\n" + TABLE.replace("kind", '"Kind "').replace("\n", ",\n,,,\n"), "utf-8"),
        (TABLE.replace(",", " , "), "utf-8"),
        (TABLE, "utf-16-le"),
        (TABLE, "utf-16-be"),
        (TABLE + "\x1a", "cp1252"),
        (TABLE.replace("size", "大きさ").replace("ê", "e"), "shift_jis"),
        (TABLE.replace("-0.25", "\uff0d\uff10\uff0e\uff12\uff15"), "utf-8"),
        (TABLE.replace("ripe\n", "ripe\n-,,-,\n"), "utf-8"),
        ("".join(f"{i or ''},{row}" for i, row in enumerate(TABLE.splitlines(True))), "utf-8"),
    ],
)
def test_a_table_as_spreadsheets_save_it(text, encoding):
    Path("d.csv").write_bytes(text.encode(encoding))
    assert_holds(load(classifier(), "d.csv", "--label", "kind").train, X, LABELS)


@pytest.mark.fast
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("names", ["$ £ €", "e à é", "Birne Äpfel Öl", "così più tè", "a b é"])
@pytest.mark.parametrize("plain_rows", [0, 500])
def test_the_few_accents_of_a_table_are_read_right(encoding, names, plain_rows):
    names = names.split()
    text = "x,kind\n" + plain_rows * f"0,{'z' * 500}\n" + "\n".join(f"1,{name}" for name in names)
    Path("t.csv").write_bytes(text.encode(encoding))
    assert [row.cells[1] for row in cells.Sheet(Path("t.csv"))][-3:] == names


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("犬 猫 鳥", "shift_jis"), ("狗 猫 鸟", "gbk"), ("кот лис ёж", "cp1251")],
)
def test_classes_in_another_code_page_are_not_sorted_as_signs(names, encoding):
    text = "x,kind\n" + "".join(f"1,{name}\n" for name in names.split())
    Path("t.csv").write_bytes(text.encode(encoding))
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        load(classifier((1,)), "t.csv", "--label", "kind")
    Path("t.csv").write_text(text, "utf-8")
    assert load(classifier((1,)), "t.csv", "--label", "kind").classes == names.split()


def test_short_western_classes_are_not_taken_for_another_code_page():
    Path("t.csv").write_bytes("x,kind\n1,été\n2,Öl\n3,µm²\n".encode("cp1252"))
    assert load(classifier((1,)), "t.csv", "--label", "kind").classes == ["µm²", "Öl", "été"]


def test_a_workbook_is_no_table():
    with zipfile.ZipFile("t.csv", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ValueError, match=r"workbook\. Save the table as CSV"):
        data.samples(options("t.csv"), classifier())


@pytest.mark.parametrize(
    "stray",
    [
        "SIT DOWN",
        "Sit down",
        "sit  down",
        "sit_down",
        "sitdown",
        "sit down.",
        "sit d\u200bown",
        "sit down\x7f",
    ],
)
def test_another_spelling_is_no_new_class(stray):
    """The model has three classes and the table two, so their number would not give it away."""
    Path("t.csv").write_text(f"a,state\n1,sit down\n2, walk \n3,{stray}\n4,walk\n", "utf-8")
    words, model = ["t.csv", "--label", "state"], classifier((1,))
    with pytest.raises(ValueError, match=r"spelling: .* on line [24] and .* on line [24]\. List"):
        load(model, *words)
    sets = load(model, *words, "--classes", "run", "sit down", "walk")
    assert_holds(sets.train, [[1], [2], [3], [4]], [1, 2, 1, 2])


def test_classes_that_are_meant_to_look_alike():
    Path("t.csv").write_text("x,kind\n1,a\n2,A\n3,b\n")
    sets = load(classifier((1,)), "t.csv", "--label", "kind", "--classes", "A", "a", "b")
    assert_holds(sets.train, [[1], [2], [3]], [1, 0, 2])
    Path("t.csv").write_text("x,kind\n1,A-\n2,A\n3,A+\n4,g1-12\n5,g11-2\n")
    sets = load(classifier((1,), 5), "t.csv", "--label", "kind")
    assert sets.train.first(5)[1].tolist() == [2, 0, 1, 3, 4]


def test_a_table_with_chosen_columns_and_classes_or_no_header():
    Path("d.csv").write_text(TABLE.partition("\n")[2], "utf-8")
    words = "d.csv --label 2 --columns 4 1 --classes pêche plum kiwi fig".split()
    assert_holds(load(classifier((2,), 4), *words).train, X[:, [2, 0]], [0, 3, 2, 3])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",20,", ",,", "line 2 has no value in the column 'count'"),
        (",3,", ",NaN,", "line 3 has 'NaN'"),
        ("kiwi", "", "line 4 has no value in the column 'kind'"),
        ("4000", '"4,000"', "'4,000' on line 4"),
        ("4000", "4,000", "line 4 has 5 cells"),
        ("kind", "sort", "no column named 'kind'"),
        ("ripe", "kind", "several columns"),
        ("kiwi", "fig", "2 classes .* the model has 3"),
        ("\n", ",7\n", "4 columns of inputs"),
    ],
)
def test_a_doubtful_table_is_refused(old, new, cause):
    Path("d.csv").write_text(TABLE.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=cause):
        load(classifier(), "d.csv", "--label", "kind")


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("400,410,kind\n1250.5,2000,a\n3,4,b\n", "kind"),
        ("900,410,7\n1250.5,2000,0\n3,4,1\n", "7"),
        ("mass,length,kind\nkg,mm,\n1250.5,2000,a\n3,4,b\n", "kind"),
        ("Run 4,of,May\n400,410,kind\n[-],%,name\n1250.5,2000,a\n3,4,b\n", "kind"),
        ('"p" "q" "kind"\n"1" 1250.5 2000 "a"\n"2" 3 4 "b"\n', "kind"),
        ('"p" "q" "kind"\n"one" 1250,5 2000,0 "a"\n"two" 3,0 4,0 "b"\n', "kind"),
        ("p\tq\tkind\n1\t1250.5\t2000\ta\n2\t3\t4\tb\n", "kind"),
        (",0,1,2\n0,1250.5,2000,0\n1,3,4,1\n", "2"),
        ('p,q,kind\n"1,250.5","2,000",a\n3.0,4,b\n', "kind"),
        ("p;q;kind\n1.250,5;2.000;a\n3,0;4;b\n", "kind"),
        ("p;q;kind\n1 250,5;2'000;a\n3;4;b\n", "kind"),
    ],
)
def test_headers_and_numbers_as_instruments_and_r_write_them(text, label):
    Path("d.csv").write_text(text)
    sets = load(classifier((2,), 2), "d.csv", "--label", label)
    assert_holds(sets.train, [[1250.5, 2000], [3, 4]], [0, 1])


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ('p,q\n"2,000",1\n"1,250.5",1\n', [[2000, 1], [1250.5, 1]]),
        ("sep=;\n1;2\n3;4\n", [[1, 2], [3, 4]]),
        ("Unnamed: 0,400,410\n0,1,2\n1,3,4\n", [[1, 2], [3, 4]]),
        ("10,20,30,40,50,60\n1,1,2,3,5,8\n", [[1, 1, 2, 3, 5, 8]]),
        ("1,2,3,4,5,6\n2,3,4,5,6,7\n", [range(1, 7), range(2, 8)]),
    ],
)
def test_later_rows_say_how_to_read_the_first(text, wanted):
    Path("d.csv").write_text(text)
    wanted = np.array(wanted)
    np.testing.assert_array_equal(
        data.samples(options("d.csv"), classifier(wanted.shape[1:])), wanted
    )


@pytest.mark.parametrize(
    "first", ["1,?,7", "1,,7", ",0,1", "1,5,", "NA,NA,NA", "9,#DIV/0!,7", "9,x,7", "9,8,ca. 7"]
)
@pytest.mark.parametrize("words", [["--label", "1"], []])
def test_a_first_row_with_a_gap_is_no_header(first, words):
    Path("d.csv").write_text(f"{first}\n1,1.5,2\n0,3,4\n")
    with pytest.raises(ValueError, match="line 1 has"):
        data.load(options("d.csv", *words), classifier((3 - bool(words),)), labelled=bool(words))


def test_a_mark_with_two_meanings_is_refused():
    Path("d.csv").write_text("p;q\n1,250.5;2,5\n")
    with pytest.raises(ValueError, match=r"both '.*' on line 2 and '.*' on line 2"):
        data.samples(options("d.csv"), classifier((2,)))


COLOURS = (
    np.uint8([[[250, 0, 0], [0, 0, 0]], [[10, 200, 90], [255, 255, 255]]]).repeat(8, 0).repeat(8, 1)
)


@pytest.mark.parametrize(
    ("name", "mode", "settings", "error"),
    [
        ("a.bmp", "P", {}, 0),
        ("a.bmp", "1", {}, 0),
        ("a.bmp", "RGBA", {}, 0),
        ("a.jpg", "CMYK", {"quality": 100}, 3),
        ("a.jfif", "RGB", {"quality": 100, "subsampling": 0}, 3),
        ("a.webp", "RGB", {"lossless": True}, 0),
        ("a.tif", "RGB", {}, 0),
        ("a.pgm", "L", {}, 0),
        ("a.gif", "P", {}, 0),
    ],
)
@pytest.mark.parametrize("wanted", ["L", "RGB", "RGBA"])
def test_images_of_every_kind(name, mode, settings, error, wanted):
    image = Image.fromarray(COLOURS).convert(mode, palette=Image.Palette.ADAPTIVE)
    Path("photos").mkdir()
    image.save(Path("photos", name), **settings)
    pixels = np.atleast_3d(image.convert(wanted))
    (found,) = next(data.samples(options("photos"), classifier(pixels.shape))())
    np.testing.assert_allclose(found, pixels, atol=error + (wanted == "L"))


def test_a_rotation_is_mentioned_once_and_deep_images_are_refused(capsys):
    exif, decode = Image.Exif(), Decoder()
    exif[274] = 6
    Image.fromarray(COLOURS).save("turned.png", exif=exif)
    for _ in range(2):
        np.testing.assert_array_equal(decode("turned.png", 3), COLOURS)
    assert capsys.readouterr().out.count("EXIF") == 1
    Image.fromarray(np.full((2, 2), 999, "uint16")).save("deep.tif")
    with pytest.raises(ValueError, match="more than 8 bits"):
        decode("deep.tif", 1)


def write_images(root, classes, count=3):
    for name in classes:
        Path(root, name).mkdir(parents=True)
        Path(root, name, "._0.png").write_text("Not an image.")
        for index in range(count):
            pixels = np.random.randint(0, 256, (5 + index, 7, 3), "uint8")
            encode, suffix = (tf.io.encode_png, "png") if index else (tf.io.encode_jpeg, "JPG")
            Path(root, name, f"{index}.{suffix}").write_bytes(encode(pixels).numpy())


@pytest.mark.parametrize(("shape", "mode"), [((4, 6, 3), "rgb"), ((4, 6), "grayscale")])
def test_a_folder_gives_what_keras_reads_from_it(shape, mode):
    write_images("photos", ["train", "bus", "car"])
    x, y = load(classifier(shape), "photos").train.first(100)
    for path in Path("photos").rglob(".*"):
        path.unlink()
    (wanted,) = keras.utils.image_dataset_from_directory(
        "photos", image_size=(4, 6), color_mode=mode, verbose=False
    ).as_numpy_iterator()
    found, wanted = (
        sorted(np.c_[labels, pixels.reshape(9, -1)].tolist()) for pixels, labels in ((x, y), wanted)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_a_folder_is_read_a_batch_at_a_time(monkeypatch):
    write_images("photos", ["a", "b", "c"], count=30)
    split, decode, read = load(classifier((4, 4, 3)), "photos").train, Decoder.__call__, []
    monkeypatch.setattr(Decoder, "__call__", lambda *given: read.append(given) or decode(*given))
    assert len(next(split.inputs()())) == len(read) == 32
    rest, held = split.divided(0.1)
    assert len(held) == 9 and sorted(rest.reader.paths + held.reader.paths) == sorted(
        split.reader.paths
    )


def test_a_folder_goes_through_the_commands(result, refusal):
    write_images("photos/train", ["a", "b", "c"])
    write_images("photos/test", ["c"])
    model = classifier((4, 4, 3), loss=DENSE)
    model.save("m.keras")
    words = ["--data", "photos", "--scale", "1/255"]
    found = result("compress", "m.keras", *"-o s.keras --compression 2 --epochs 2".split(), *words)
    x = load(model, *words[1:]).test.first(3)[0]
    loss = np.mean(keras.losses.categorical_crossentropy(np.eye(3)[[2, 2, 2]], model(x)))
    assert found["metrics"]["before"]["loss"] == pytest.approx(loss, rel=1e-4)
    result("export", "m.keras", "-o", "m.tflite", "--quantize", "int8", *words)
    assert_close(run_tflite("m.tflite", x), model(x), 0.1)
    Path("photos/test/c/1.png").write_bytes(b"\x89PNG")
    assert "1.png' is damaged" in refusal("curve", "m.keras", "--ratios", "1", *words)


def test_numbered_folders_need_their_order():
    write_images("photos", ["1", "2", "10"], count=1)
    with pytest.raises(ValueError, match="--classes"):
        load(classifier((4, 4, 3)), "photos")
    assert load(classifier((4, 4, 3)), *"photos --classes 1 2 10".split()).classes[2] == "10"


def test_a_test_set_may_spell_its_folders_otherwise():
    write_images("photos/train", ["cat", "dog"], count=1)
    write_images("photos/test", ["Dog"], count=2)
    sets = load(classifier((4, 6, 3), 2), "photos")
    assert sets.classes == ["cat", "dog"] and sets.test.first(2)[1].tolist() == [1, 1]
