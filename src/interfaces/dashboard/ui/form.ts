import type { CommandName } from '../../../commands/command-table.js';
import { sha256Hex } from '../../../lib/secrets.js';
import { type Html, type HtmlPart, html } from '../../../web/html.js';
import { commandParameters } from '../../api/arguments.js';
import { canOfferCommand, type PageContext } from './page-context.js';

/**
 * One form control. Its name is an argument of the command, `ARGUMENT.KEY` for one KEY=VALUE pair of an argument, or
 * '-' for standard input.
 */
export interface FormField {
  name: string;
  label: string;
  /**
   * The kind of control. By default it is a checkbox if the argument is a flag, a drop-down if there are `options`, and
   * otherwise a text input.
   */
  type?: 'lines' | 'secret' | 'choices';
  options?: readonly (string | readonly [value: string, text: string])[];
  value?: string | number | null;
  placeholder?: string;
  required?: boolean;
}

export interface CommandForm {
  command: CommandName;
  /** Arguments that the page sets, which are sent as hidden fields. */
  fixed?: Record<string, string | number | boolean>;
  fields?: FormField[];
  button: string;
  /**
   * What the button acts on, such as a key's name. It is invisible text for screen readers, whose users cannot see
   * which table row the button is in.
   */
  subject?: string;
  tone?: 'primary' | 'danger';
  /**
   * The path to redirect to on success. Defaults to the same page. `:name` is replaced by the `name` field of the
   * command's result.
   */
  next?: string;
  /**
   * A success message to show instead of the command's output. Use it if that output would only repeat what the page
   * shows.
   */
  done?: string;
}

export const hiddenInput = (name: string, value: HtmlPart): Html =>
  html`<input type="hidden" name="${name}" value="${value}">`;

function renderField(
  page: PageContext,
  command: CommandName,
  field: FormField,
  typed: URLSearchParams | undefined,
): Html {
  const { name, label, type, placeholder } = field;
  const parameter = commandParameters(page.command(command)).find(({ key }) => key === name);
  // After a failed submission, show what was typed, except for secrets. The pattern /$^/ keeps a single value in one
  // piece.
  const values =
    typed && type !== 'secret' ? typed.getAll(name) : `${field.value ?? ''}`.split(type === 'choices' ? ',' : /$^/);
  const options = field.options?.map((each) => (typeof each === 'string' ? [each, each] : each));
  const checkbox = (value: string, text: string): Html =>
    html`<label class="tick"><input type="checkbox" name="${name}" value="${value}"${values.includes(value) && html` checked`}> ${text}</label>`;
  if (parameter?.kind === 'switch') return checkbox('true', label);
  if (type === 'choices')
    return html`<fieldset><legend>${label}</legend>${options?.map(([value = '', text = '']) => checkbox(value, text))}</fieldset>`;

  const required = (field.required ?? parameter?.required) && html` required`;
  const common = html`name="${name}" placeholder="${placeholder}" autocomplete="off" autocapitalize="off" spellcheck="false"${required}`;
  const choices = options?.map(
    ([value = '', text]) => html`<option value="${value}"${values[0] === value && html` selected`}>${text}</option>`,
  );
  if (choices) return html`<label>${label}<select name="${name}">${choices}</select></label>`;
  if (type === 'lines')
    return html`<label class="wide">${label}<textarea rows="3" ${common}>\n${values[0]}</textarea></label>`;
  return html`<label>${label}<input type="${type === 'secret' ? 'password' : 'text'}" value="${values[0]}" ${common}></label>`;
}

/** Renders a form that runs one command. Returns false if the user may not run the command. */
export function commandForm(
  page: PageContext,
  { command, fixed = {}, fields = [], button, subject, tone, next, done }: CommandForm,
): Html | false {
  if (!canOfferCommand(page, command)) return false;
  // The id tells which of the page's forms was submitted, so that only that one is filled in again after a failure.
  const id = sha256Hex(JSON.stringify([command, fixed, fields.map(({ name }) => name)])).slice(0, 8);
  const typed = page.submitted?.get('_form') === id ? page.submitted : undefined;
  const hiddenFields = Object.entries({
    _command: command,
    _form: id,
    _fixed: Object.keys(fixed).join(),
    ...(next && { _next: next }),
    ...(done && { _done: done }),
    ...fixed,
  });
  return html`<form method="post" action="${page.url.pathname}${page.url.search}" class="${fields.length > 0 ? 'fields' : 'alone'}">
${hiddenFields.map(([name, value]) => hiddenInput(name, `${value}`))}${fields.map((field) => renderField(page, command, field, typed))}
<button class="${tone}">${button}${subject && html`<span class="unseen"> ${subject}</span>`}</button></form>`;
}

/** Renders a form for one setting of the `set` command, with its description beside it. */
export function settingForm(page: PageContext, name: string, field: FormField, description: string): Html | false {
  const fields = [{ ...field, name: `settings.${field.name}` }];
  const rendered = commandForm(page, {
    command: 'set',
    fixed: { name },
    fields,
    button: 'Save',
    subject: field.label,
    done: 'Saved.',
  });
  return rendered && html`<div class="setting">${rendered}<p class="quiet">${description}</p></div>`;
}

export function onOffField(name: string, label: string, on: boolean): FormField {
  return {
    name,
    label,
    options: [
      ['on', 'On'],
      ['off', 'Off'],
    ],
    value: on ? 'on' : 'off',
  };
}
